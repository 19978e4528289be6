"""Engines that draw from one joint model of the incomplete columns."""
