import threadpoolctl

from lowrank_rl import _threads


def test_blas_is_found_and_held_to_one_thread():
    with threadpoolctl.threadpool_limits(2), _threads.one_blas_thread():
        pools = [pool for pool in threadpoolctl.threadpool_info() if pool["user_api"] == "blas"]
    assert {pool["num_threads"] for pool in pools} == {1}
