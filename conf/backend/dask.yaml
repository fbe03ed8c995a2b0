name: dask
address: null  # tcp://host:port of a scheduler; null starts a cluster on this machine
timeout: 10  # seconds for the scheduler to answer
worker_timeout: 600  # seconds for a first worker to arrive
