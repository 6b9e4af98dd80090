# shellcheck shell=bash
# Shared by the scripts: the checkout's root, Cargo's output folder, and installing what is missing.

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
target=${CARGO_TARGET_DIR:-$root/target}
export target PATH="$PATH:/usr/sbin:/sbin:$HOME/.cargo/bin"

fail() {
    echo "$(basename "$0"): $*" >&2
    exit 1
}

as_root() {
    if [ "$(id -u)" = 0 ]; then "$@"; else sudo "$@"; fi
}

# Installs those of these Debian packages that are missing. It starts no service.
need() {
    if ! command -v dpkg-query >/dev/null; then
        echo "This is not Debian; make sure that you have the like of: $*" >&2
        return
    fi
    local package missing=() guard=/usr/sbin/policy-rc.d status=0
    for package in "$@"; do
        [ "$(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null)" = installed ] || missing+=("$package")
    done
    [ ${#missing[@]} -gt 0 ] || return 0
    echo "Installing ${missing[*]}" >&2
    if [ -e $guard ]; then guard=; else printf '#!/bin/sh\nexit 101\n' | as_root install -m 755 /dev/stdin $guard; fi
    as_root apt-get update -qq >&2 || true
    as_root env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "${missing[@]}" >&2 || status=$?
    [ -z "$guard" ] || as_root rm $guard
    [ $status = 0 ] || fail "could not install ${missing[*]}"
}

# Prints the Debian mirror that this machine's own apt sources name.
debian_mirror() {
    local codename
    codename=$(sed -n 's/^VERSION_CODENAME=//p' /etc/os-release)
    # shellcheck disable=SC2016 # These are apt's variables.
    apt-get indextargets --no-release-info --format '$(RELEASE) $(COMPONENT) $(REPO_URI)' |
        awk -v codename="$codename" '!found && ($1 == codename || $1 == "stable") && $2 == "main" { print $3; found = 1 }
            END { exit !found }' || fail "this machine's apt sources name no mirror for Debian $codename"
}

# Unpacks packages from other suites of Debian into a folder, with all that they need from those suites.
# Nothing is installed. Usage: unpack_debian FOLDER 'SUITE...' download|install PACKAGE...
# With `download` it takes only the packages named. Those come from the last suite.
unpack_debian() {
    local home=$1 suites=$2 action=$3 mirror suite package
    shift 3
    mirror=$(debian_mirror) || return
    local options=(-qq -o "Dir::Etc::sourcelist=$home/apt/sources.list" -o Dir::Etc::sourceparts=-
        -o "Dir::State::lists=$home/apt/lists" -o "Dir::State::status=$home/apt/status" -o "Dir::Cache=$home/apt"
        -o "Dir::State::extended_states=$home/apt/extended_states" -o APT::Sandbox::User=root)
    mkdir -p "$home"/apt/{lists,archives}/partial
    : >"$home/apt/status"
    for suite in $suites; do echo "deb $mirror $suite main"; done >"$home/apt/sources.list"
    (cd "$home/apt/archives" && apt-get "${options[@]}" update &&
        apt-get "${options[@]}" "$action" -y --download-only --no-install-recommends "${@/%//$suite}" &&
        for package in ./*.deb; do dpkg -x "$package" "$home"; done) >&2 || fail "could not fetch $* from Debian's $suite"
    rm -r "$home/apt"
}

# Puts valkey-server on PATH. Debian 12 has it only in its backports, so there it is unpacked into .tools.
need_valkey() {
    local home=$root/.tools/valkey
    export PATH="$PATH:$home/usr/bin"
    command -v valkey-server >/dev/null && return
    if grep -qs bookworm /etc/os-release; then
        unpack_debian "$home" bookworm-backports download valkey-server valkey-tools
    else
        need valkey-server
    fi
}

# Installs the npm packages of the tests and of their linter into .tools.
need_node() {
    command -v npm >/dev/null || need nodejs npm
    [ -x "$root/.tools/node/node_modules/.bin/eslint" ] || npm install --silent --no-package-lock --ignore-scripts \
        --prefix "$root/.tools/node" express@5.3.0 express-session@1.19.0 ws@8.23.4 eslint@9 @eslint/js@9 >&2
}

# Builds the probe, the command and the extension of each earlier release, for tests of a rolling upgrade.
need_releases() {
    local commit home=$root/.tools/releases
    for commit in 3b3fa6b 0c2d3f2; do
        [ -e "$home/$commit/probe" ] && continue
        mkdir -p "$home/$commit/source"
        git -C "$root" archive $commit | tar -xm -C "$home/$commit/source" ||
            fail "the tests need commit $commit; in a shallow clone, run git fetch --unshallow"
        # The releases share most of their dependencies, and so one folder to build in.
        CARGO_TARGET_DIR=$home/target cargo build --quiet --locked --manifest-path "$home/$commit/source/Cargo.toml" \
            -p probe -p handstamp-cli -p handstamp-php
        cp "$home"/target/debug/{libhandstamp_php.so,handstamp,probe} "$home/$commit"
    done
}

# Prints the php.ini of a server that keeps its sessions in a folder. Usage: php_ini FOLDER [line]...
php_ini() {
    local extensions
    extensions=$(php-config --extension-dir)
    # From PHP 8.5 on, OPcache is built in.
    [ ! -e "$extensions/opcache.so" ] || echo "zend_extension = $extensions/opcache.so"
    printf '%s\n' "extension_dir = \"$extensions\"" "display_errors = Off" "log_errors = On" \
        "session.save_path = \"$1\"" ${PHP_LOG:+"error_log = \"$PHP_LOG\""} "${@:2}"
}
