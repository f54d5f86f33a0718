# How `with nogil` gives the GIL up and takes it back, in every kernel. `turns.py` says why.

cdef extern from *:
    """
    #include <sched.h>
    #include <time.h>

    enum { ECGARC_TAKEN, ECGARC_WATCHED, ECGARC_PATIENCE_NS = 1000000 };
    static int ecgarc_own_flags[2];
    static int *ecgarc_flags = ecgarc_own_flags;

    static long long ecgarc_now_ns(void) {
        struct timespec now;
        clock_gettime(CLOCK_MONOTONIC, &now);
        return now.tv_sec * 1000000000LL + now.tv_nsec;
    }
    static inline int ecgarc_swap(int flag, int value) {
        return __atomic_exchange_n(ecgarc_flags + flag, value, __ATOMIC_RELAXED);
    }
    static inline PyThreadState *ecgarc_release_gil(void) {
        PyThreadState *state = PyEval_SaveThread();
        ecgarc_swap(ECGARC_TAKEN, 0);
        return state;
    }
    static inline void ecgarc_take_gil(PyThreadState *state) {
        if (ecgarc_swap(ECGARC_TAKEN, 1) && !ecgarc_swap(ECGARC_WATCHED, 1)) {
            long long deadline = ecgarc_now_ns() + ECGARC_PATIENCE_NS;
            while (ecgarc_swap(ECGARC_TAKEN, 1) && ecgarc_now_ns() < deadline) sched_yield();
            ecgarc_swap(ECGARC_WATCHED, 0);
        }
        PyEval_RestoreThread(state);
        ecgarc_swap(ECGARC_TAKEN, 1);
    }
    static inline void ecgarc_use_flags(int *flags) { ecgarc_flags = flags; }
    #define PyEval_SaveThread() ecgarc_release_gil()
    #define PyEval_RestoreThread(state) ecgarc_take_gil(state)
    """
    void use_flags "ecgarc_use_flags"(int* flags)
