"""Experiments on an env: can its state be set, and is that state all there is?"""
