"""Conversations: from messages to a prompt, and from a reply to its reasoning, text and calls."""
