"""Building blocks of compiled code: JIT settings, SIMD lanes and random streams."""
