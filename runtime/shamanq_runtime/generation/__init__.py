"""From prompts to tokens: sequences, their scheduler, sampling, and text out."""
