"""Train the whole student to predict what its teacher predicts. Start with trainer.py."""
