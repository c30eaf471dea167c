"""IEEE C37.118.2 synchrophasor streams: the codec, a client, alignment in time, and a source to test with."""
