# A non-causal system of index 3: what is ordered now is built at the next step and shipped at the one after.
E: [[1, 0, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1], [0, 0, 0, 0]]
A: [[0.8, 0.5, 0, 0], [0, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]]
G: [[1, 0, 0, 0], [0, -1, 0, 0], [0, 0, -1, 0], [0, 0, 0, -1]]
C: [[1, 0, 0, 0], [0, 1, 0, 0]]
Q: [0.1, 0.1, 0.1, 1]
R: [1, 4]
state_names: [stock, ordered, built, shipped]
sensor_names: [stock_count, order_book]
