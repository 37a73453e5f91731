"""The watcher notices when a user has changed code that a kernel mirrors, so that the kernel can step aside.

* `imports` takes a snapshot of each mirrored module the moment that Python has imported it.
* `code` compares modules and classes with those snapshots, which shows a patched function, method or constant.
* `modules` watches instances of `nn.Module` for hooks, and for replaced attributes or tensors.

Only `modules` imports torch.
"""
