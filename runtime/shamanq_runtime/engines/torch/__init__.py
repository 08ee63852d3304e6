"""Any transformers decoder, with its linear layers and tables replaced by packed ones."""
