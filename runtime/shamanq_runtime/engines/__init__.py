"""An engine turns token ids into logits, and owns its KV cache."""
