label: "1"
count: 50
block_size: 1
correlation: 0
