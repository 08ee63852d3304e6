"""An HTTP server with the OpenAI routes."""
