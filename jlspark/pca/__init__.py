"""Principal components: summaries, their certificate, passes and updates."""
