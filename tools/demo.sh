#!/usr/bin/env bash
# Set up, then take distilgpt2 through the whole main job. A second call goes on where one stopped.
set -euo pipefail
source "$(dirname "$0")/environment.sh" export

set -x
shamanq-export quantize distilbert/distilgpt2 -o out/distilgpt2 --preset quick
shamanq-export pack out/distilgpt2 -o out/distilgpt2.sqpk
shamanq-export verify out/distilgpt2.sqpk
shamanq-run generate out/distilgpt2.sqpk --prompt "The city council said" --max-tokens 60 --seed 0
