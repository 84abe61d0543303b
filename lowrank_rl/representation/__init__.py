"""How models and policies see states and actions."""
