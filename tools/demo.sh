#!/usr/bin/env bash
# Set up, then shrink a chat model and let it answer beside its teacher. A second call goes on
# where one stopped. With `one-bit`, take distilgpt2 down to one bit a weight instead.
set -euo pipefail
source "$(dirname "$0")/environment.sh" export

if [ "${1:-}" = one-bit ]; then
    set -x
    shamanq-export quantize distilbert/distilgpt2 -o out/distilgpt2 --preset quick
    shamanq-export pack out/distilgpt2 -o out/distilgpt2.sqpk
    shamanq-export verify out/distilgpt2.sqpk
    shamanq-run generate out/distilgpt2.sqpk --prompt "The city council said" --max-tokens 60 --seed 0
else
    set -x
    shamanq-export quantize HuggingFaceTB/SmolLM2-135M-Instruct -o out/smollm2-55MB --size 55MB \
        --calibration self
    shamanq-export pack out/smollm2-55MB -o out/smollm2.sqpk
    shamanq-export verify out/smollm2.sqpk --chat --windows 4
fi
