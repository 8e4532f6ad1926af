# A seismic trace: the reflectivity w convolved with a damped wavelet, in noise that is correlated with w.
A: [[1.3, -0.72], [1, 0]]
G: [[1], [0]]
C: [[0.4, 0.2]]
Q: 1
R: 0.2
S: -0.3
noise_names: [reflectivity]
sensor_names: [trace]
