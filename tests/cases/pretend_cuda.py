"""A pretend GPU with real numbers: CPU storages tagged cuda:k, under CUDA's rules, with optional TF32."""

import lightning_fabric.utilities.device_parser as dp
import pytorch_lightning as pl
import torch
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

T = torch.Tensor


def where(t):
    with torch._C.DisableTorchFunction():
        return getattr(t.untyped_storage(), "gpu", None)


def tag(t, k):
    with torch._C.DisableTorchFunction():
        t.untyped_storage().gpu = k
    return t


def index(d):
    d = torch.device(d)
    return (d.index or 0) if d.type == "cuda" else None


def tf32(x):
    return ((x.contiguous().view(torch.int32) + 0x1000) & ~0x1FFF).view(torch.float32)


class FakeCuda(TorchFunctionMode):
    tf32 = False
    on_gpu = 0
    to_host = []
    """The size of each tensor that has come to the host."""

    def __torch_function__(self, f, types, args=(), kw=None):
        kw = dict(kw or {})
        name = getattr(f, "__name__", "")
        if name == "__get__":
            prop = f.__self__.__name__
            if prop == "device" and where(args[0]) is not None:
                return torch.device("cuda", where(args[0]))
            if prop == "is_cuda":
                return False
            out = f(*args)
            if prop in ("grad", "_grad") and out is not None:
                tag(out, where(args[0]))
            return out
        if name in ("__set__", "_has_compatible_shallow_copy_type", "backward", "_parse_to"):
            return f(*args, **kw)
        if name == "__deepcopy__":
            return tag(f(*args, **kw), where(args[0]))
        if name in ("numpy", "__array__") and where(args[0]) is not None:
            raise TypeError("can't convert cuda tensor to numpy")
        if (
            name in ("cpu", "item", "tolist", "__float__", "__bool__", "__int__")
            and where(args[0]) is not None
        ):
            self.to_host.append(args[0].numel())
        if name in ("to", "cpu"):
            t = args[0]
            k, dtype = where(t), kw.get("dtype")
            if name == "cpu":
                k = None
            for a in (*args[1:], kw.get("device")):
                if isinstance(a, T):
                    k, dtype = where(a), a.dtype
                elif isinstance(a, torch.dtype):
                    dtype = a
                elif isinstance(a, str | torch.device):
                    k = index(a)
            out = t.to(dtype or t.dtype, copy=k != where(t))
            return out if out is t else tag(out, k)
        ts = [t for t in tree_leaves((args, kw)) if isinstance(t, T)]
        if name in ("__getitem__", "__setitem__"):
            k = where(args[0])
            if k is None and any(where(t) is not None for t in ts):
                raise RuntimeError("cuda index into cpu tensor")
            if name == "__setitem__" and isinstance(args[2], T) and args[2].ndim and where(args[2]) != k:
                raise RuntimeError("setitem mixes devices")
        elif name == "copy_":
            return f(*args, **kw)
        else:
            places = {where(t) for t in ts if t.ndim or where(t) is not None}
            if len(places) > 1:
                raise RuntimeError(f"{name}: tensors on two devices {places}")
            k = next(iter(places), None)
        if kw.get("device") is not None:
            k = index(kw["device"])
            kw["device"] = "cpu"
            if name == "as_tensor" and not (ts and where(ts[0]) == k):
                return tag(f(*args, **kw).clone(), k)
        if (
            k is not None
            and (self.tf32 or torch.backends.cuda.matmul.allow_tf32)
            and name in ("mm", "addmm", "addmm_", "matmul", "__matmul__")
        ):
            a, b = args[-2:]
            if a.dtype == torch.float32 and a.ndim >= 2 and b.ndim >= 2 and min(a.shape[-2], b.shape[-1]) > 1:
                args = (*args[:-2], tf32(a), tf32(b))
        out = f(*args, **kw)
        if k is not None:
            FakeCuda.on_gpu += 1
            for t in tree_leaves(out):
                if isinstance(t, T):
                    tag(t, k)
        return out


def pretend(monkeypatch):
    """Let Lightning find two GPUs."""
    A = pl.accelerators.CUDAAccelerator
    monkeypatch.setattr(A, "is_available", staticmethod(lambda: True))
    monkeypatch.setattr(A, "auto_device_count", staticmethod(lambda: 2))
    for name in ("setup_device", "setup", "teardown"):
        monkeypatch.setattr(A, name, lambda *_: None)
    monkeypatch.setattr(dp, "_get_all_available_gpus", lambda **k: [0, 1])
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda device: (2**33, 2**33))
    seeds = []
    monkeypatch.setattr(torch.cuda, "get_rng_state", lambda device: None)
    monkeypatch.setattr(torch.cuda, "set_rng_state", lambda state, device: None)
    monkeypatch.setattr(torch.cuda.device, "__enter__", lambda self: None)
    monkeypatch.setattr(torch.cuda.device, "__exit__", lambda self, *error: False)
    monkeypatch.setattr(torch.cuda, "manual_seed", seeds.append)
    fake = FakeCuda()
    fake.seeds = seeds
    return fake
