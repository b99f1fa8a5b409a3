"""The live page of `md.explore`, built on Bokeh. It uses this package through its public interface alone.

A `View` says what is shown (`view`). It is computed, coarsely first if that is slow (`compute`), and drawn by `md.plot`
(`pictures`). `page` puts the pictures beside the `controls`, and `server` serves that on loopback.
"""
