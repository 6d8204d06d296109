"""What learners share to choose their samples and to draw them."""
