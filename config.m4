dnl For `phpize && ./configure && make install`, and for PIE. Cargo does the building.

PHP_ARG_ENABLE([handstamp], [whether to build Handstamp], [AS_HELP_STRING([--enable-handstamp], [Build Handstamp])], [yes])

if test "$PHP_HANDSTAMP" != "no"; then
  AC_PATH_PROG([CARGO], [cargo], [], [$PATH:$HOME/.cargo/bin])
  AS_IF([test -z "$CARGO"], [AC_MSG_ERROR([Handstamp is built with Rust's cargo, which was not found; see the README])])
  HANDSTAMP_PHP_CONFIG=$(command -v "$PHP_CONFIG")
  HANDSTAMP_HOME=$(cd "$srcdir" && pwd)
  PHP_MODULES="$PHP_MODULES \$(phplibdir)/handstamp.so"
  PHP_SUBST([CARGO])
  PHP_SUBST([HANDSTAMP_PHP_CONFIG])
  PHP_SUBST([HANDSTAMP_HOME])
  PHP_ADD_MAKEFILE_FRAGMENT([$HANDSTAMP_HOME/crates/handstamp-php/Makefile.frag], [$HANDSTAMP_HOME], [.])
fi
