checked = get_option('bounds_checks') ? 'True' : 'False'
cython_args = [
  '-I', meson.project_source_root(),
  '-X', 'language_level=3',
  '-X', 'boundscheck=' + checked,
  '-X', 'wraparound=False',
  '-X', 'initializedcheck=' + checked,
  '-X', 'cdivision=True',
  '-X', 'auto_pickle=False',
  '--shared=pimix_core._cyutility',
]

# These flags let branch-free loops vectorise. Unlike -ffast-math, none of them
# reorders a sum or changes how infinities and NaN behave.
c_args = cc.get_supported_arguments(
  '-fno-math-errno',
  '-fno-trapping-math',
  '-ffp-contract=fast',
)

# Asking the processor needs a table from the compiler's runtime, which some toolchains for Intel
# Macs do not link. They get the portable kernels.
can_ask = cc.links('int main(void) { return !__builtin_cpu_supports("avx2"); }', name: 'cpu query')
if not can_ask
  c_args += '-DPIMIX_PORTABLE'
endif

# Cython's own support code, chiefly memory views, is compiled once and not into every module.
py.extension_module(
  '_cyutility',
  custom_target(
    output: '_cyutility.c',
    command: [meson.get_compiler('cython').cmd_array(), '-3', '--generate-shared=@OUTPUT@'],
  ),
  install: true,
  subdir: 'pimix_core',
)

# The source folder holds no __init__.py, so that it cannot shadow the installed package.
fs.copyfile(
  '_package.py',
  '__init__.py',
  install: true,
  install_dir: py.get_install_dir() / 'pimix_core',
  install_tag: 'python-runtime',
)
py.install_sources('__init__.pxd', '__init__.pyi', 'py.typed', subdir: 'pimix_core')

# Each folder's extension modules, and then its headers that belong to none.
foreach folder, names : {
  '.': [['kernels'], []],
  'frailty': [['products', 'quadrature'], []],
  'histories': [['clearance', 'jumps', 'moves', 'paths', 'sums'], ['lists']],
  'likelihood': [
    [
      'cholesky', 'cox', 'design', 'few_events', 'mixture', 'partial', 'piecewise', 'screens',
      'tally',
    ],
    ['log_gamma', 'row_terms'],
  ],
  'rows': [['baseline_basis', 'lines', 'packing', 'ragged', 'spline_basis'], []],
  'simd': [['dispatch'], ['tiles', 'vector_math']],
  'states': [['_forward'], []],
  'steps': [['information', 'isotonic', 'passes'], []],
}
  target = folder == '.' ? 'pimix_core' : 'pimix_core' / folder
  foreach name : names[0]
    py.extension_module(
      name,
      folder / name + '.pyx',
      c_args: c_args,
      cython_args: cython_args,
      install: true,
      subdir: target,
    )
    py.install_sources(folder / name + '.pyi', subdir: target)
    if fs.exists(folder / name + '.pxd')
      py.install_sources(folder / name + '.pxd', subdir: target)
    endif
  endforeach
  foreach name : names[1]
    py.install_sources(folder / name + '.pxd', subdir: target)
  endforeach
  if folder != '.'
    py.install_sources(folder / '__init__.py', subdir: target)
  endif
endforeach

# A family is a file in the folder of that name. The loops include them all, and the command line
# gets their names.
families = run_command(
  py,
  '-c', 'import glob, sys; print(*sorted(x[9:-4] for x in glob.glob("families/*.pxi", root_dir=sys.argv[1])))',
  meson.current_source_dir(),
  check: true,
).stdout().split()
includes = []
foreach name : families
  includes += 'include "pimix_core/families/@0@.pxi"'.format(name)
endforeach
configure_file(
  input: 'families/list.in',
  output: 'families.pxi',
  configuration: {'LINES': '\n'.join(includes)},
)
configure_file(
  input: 'families/list.in',
  output: '_families.py',
  configuration: {'LINES': 'NAMES = ("@0@")'.format('", "'.join(families))},
  install_dir: py.get_install_dir() / 'pimix',
  install_tag: 'python-runtime',
)

# One source, compiled once per instruction set. dispatch picks among them at run time.
instruction_sets = {'portable': []}
if host_machine.cpu_family() == 'x86_64' and cc.get_argument_syntax() == 'gcc' and can_ask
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
    'loops_' + name,
    fs.copyfile('simd/loops.pyx', 'loops_' + name + '.pyx'),
    c_args: c_args + flags + cc.get_supported_arguments('-finline-limit=4000'),
    cython_args: cython_args,
    install: true,
    subdir: 'pimix_core/simd',
  )
endforeach
