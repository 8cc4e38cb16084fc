// The mark of a function that Python or XLA calls.
#pragma once

// Windows exports only what is marked, and knows nothing of visibility.
#if defined(_WIN32)
#define JAXJD_EXPORT extern "C" __declspec(dllexport)
#else
#define JAXJD_EXPORT extern "C" __attribute__((visibility("default")))
#endif
