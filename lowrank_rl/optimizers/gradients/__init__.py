"""An actor-critic that follows the gradient of r + γ V(s′) through the mixture network."""
