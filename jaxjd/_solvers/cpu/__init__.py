"""The compiled engine that runs the forward solve on a CPU. Its C++ is in `src`."""
