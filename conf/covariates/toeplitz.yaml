# Independent blocks, with correlation ** |i - j| inside a block.
label: "2"
count: 50
block_size: 10
correlation: 0.5
