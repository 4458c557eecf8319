"""The real NVRTC, which needs no GPU. The benchmark reads the machine code of every packed sink."""

from unittest import mock

import pytest

from ..support.internals import OPTIONS, Variant

cupy = pytest.importorskip("cupy")
SUMMARY = Variant("Totals", 0b11111111110, True, 1, 2, shared_sink=True)


@pytest.mark.parametrize(
    ("variant", "arch"),
    [
        (Variant("Index", shared_tables=True, types=(9, 2)), "90"),
        *(
            pytest.param(variant, arch, marks=pytest.mark.build)
            for variant, arch in [
                (Variant("Lookup", columns=2), "90"),
                (Variant("InterpolateVectors<float>", features=True), "80"),
                (Variant("Locate<double>", operands=2, shared_sink=True), "100"),
                (SUMMARY, "75"),
                (SUMMARY._replace(types=(10, 6, 12)), "120"),
            ]
        ),
    ],
    ids=lambda each: getattr(each, "name", each),
)
def test_cupys_own_compile_step_takes_the_kernel(variant, arch, monkeypatch):
    """So it has CuPy's options. Only loading needs a driver."""
    compiler, module = cupy.cuda.compiler, mock.Mock()
    monkeypatch.setattr(compiler.function, "Module", lambda: module)
    monkeypatch.setenv("CUPY_CACHE_IN_MEMORY", "1")
    for_any_device = compiler._get_arch_for_options_for_nvrtc.__wrapped__
    monkeypatch.setattr(compiler, "_get_arch_for_options_for_nvrtc", for_any_device)
    with mock.patch.object(
        compiler.nvrtc, "compileProgram", wraps=compiler.nvrtc.compileProgram
    ) as spy:
        compiler._compile_module_with_cache(variant.source(), OPTIONS, arch=arch)
    assert {"-ftz=true", "--fmad=false", f"-arch=sm_{arch}"} <= set(spy.call_args.args[1])
    (cubin,) = module.load.call_args.args
    assert variant.name.encode() in cubin
