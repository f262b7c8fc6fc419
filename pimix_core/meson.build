checked = get_option('bounds_checks') ? 'True' : 'False'
cython_args = [
  '-I', meson.project_source_root(),
  '-X', 'language_level=3',
  '-X', 'boundscheck=' + checked,
  '-X', 'wraparound=False',
  '-X', 'initializedcheck=' + checked,
  '-X', 'cdivision=True',
  '-X', 'auto_pickle=False',
]

# These flags let branch-free loops vectorise. Unlike -ffast-math, none of them
# reorders a sum or changes how infinities and NaN behave.
c_args = cc.get_supported_arguments(
  '-fno-math-errno',
  '-fno-trapping-math',
  '-ffp-contract=fast',
)

# The source folder holds no __init__.py, so that it cannot shadow the installed package.
fs.copyfile(
  '_package.py',
  '__init__.py',
  install: true,
  install_dir: py.get_install_dir() / 'pimix_core',
  install_tag: 'python-runtime',
)
py.install_sources(
  '__init__.pxd',
  '__init__.pyi',
  '_distributions.pxd',
  '_loggamma.pxd',
  '_row_terms.pxd',
  '_tiles.pxd',
  '_vecmath.pxd',
  'py.typed',
  subdir: 'pimix_core',
)

foreach name : [
  '_chain',
  '_cox',
  '_dense',
  '_dispatch',
  '_frailty',
  '_isotonic',
  '_mixture',
  '_pieces',
  '_piecewise',
  '_rows',
  '_screens',
  '_sparse',
  '_splines',
  '_steps',
  '_visits',
  'kernels',
]
  py.extension_module(
    name,
    name + '.pyx',
    c_args: c_args,
    cython_args: cython_args,
    install: true,
    subdir: 'pimix_core',
  )
  py.install_sources(name + '.pxd', name + '.pyi', subdir: 'pimix_core')
endforeach

# One source, compiled once per instruction set. _dispatch picks among them at run time.
instruction_sets = {'portable': []}
if host_machine.cpu_family() == 'x86_64' and cc.get_argument_syntax() == 'gcc'
  foreach name, flags : {
    'avx2': ['-mavx2', '-mfma'],
    'avx512': ['-mavx512f', '-mavx512dq', '-mavx512vl', '-mfma', '-mprefer-vector-width=512'],
  }
    if cc.has_multi_arguments(flags)
      instruction_sets += {name: flags}
    endif
  endforeach
endif

foreach name, flags : instruction_sets
  py.extension_module(
    '_lanes_' + name,
    fs.copyfile('_lanes.pyx', '_lanes_' + name + '.pyx'),
    c_args: c_args + flags + cc.get_supported_arguments('-finline-limit=4000'),
    cython_args: cython_args,
    install: true,
    subdir: 'pimix_core',
  )
endforeach
