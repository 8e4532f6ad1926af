# Student-t measurement noise, with the same covariance R.
degrees_of_freedom: 3
