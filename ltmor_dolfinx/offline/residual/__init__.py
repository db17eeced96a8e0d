"""The Riesz representatives from which dual norms of the residual are computed."""
