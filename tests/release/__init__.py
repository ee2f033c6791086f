"""What release 0.1.0 promised, written against the public interface alone.

The same code made ``tests/data/release_0_1`` from the release and now runs on today's package, so
a change to a model or a case here breaks the comparison. Add new cases for a new release instead.
"""
