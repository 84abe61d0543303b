"""Small neural networks that entities share. Nothing here knows of reinforcement learning."""
