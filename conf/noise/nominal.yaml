# Gaussian noise with the model's own Q, R and S, and no gaps.
{}
