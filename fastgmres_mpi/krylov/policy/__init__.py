"""The policies that tune the method. They change its speed, and never the test of its answer."""
