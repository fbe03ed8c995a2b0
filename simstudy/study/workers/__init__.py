"""Fits run in worker processes that are watched from outside, on this machine or a cluster.

joblib hands each task to a thread, here or on a Dask worker. That thread only supervises: the fit
runs in a child process, which can be killed whatever it is doing.

    launcher    starts and ends worker processes
    worker      runs inside one
    supervisor  watches workers, and hands tasks to joblib
    cluster     connects joblib to Dask
"""
