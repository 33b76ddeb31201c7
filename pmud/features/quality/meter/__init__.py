"""Power quality by the class A methods of IEC 61000-4-30: samples in, aggregates and events out."""
