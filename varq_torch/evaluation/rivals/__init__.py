"""These adapters play external policies, which this library did not make, so that each earns what it would in a loop.

Rollouts call `external.ExternalPolicy`, and `kinds.adapter_class` picks the adapter that knows how to call a policy.
"""
