# The process noise comes in rare spikes, with the same covariances.
spike_rate: 0.05
