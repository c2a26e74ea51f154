"""The methods. Each is a loop of one evaluation a trip, as ``common.Algorithm`` describes."""
