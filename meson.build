project(
  'pimix',
  'c',
  'cython',
  version: '0.1.0',
  meson_version: '>=1.2.0',
  default_options: ['buildtype=release', 'c_std=c11'],
)

fs = import('fs')
py = import('python').find_installation(pure: false)
cc = meson.get_compiler('c')

subdir('pimix_core')

install_subdir(
  'src/pimix',
  install_dir: py.get_install_dir(),
  exclude_directories: ['__pycache__'],
)
