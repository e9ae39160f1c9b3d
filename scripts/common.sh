# shellcheck shell=bash
# What the set-up scripts share. Messages go to stderr: stdout is the command's.

say() { printf 'with-firedrake: %s\n' "$*" >&2; }

die() {
    say "$@"
    exit 1
}

# logged MESSAGE COMMAND...: run with the output in $log, and show its end on failure.
logged() {
    say "$1"
    shift
    # An `if` or `||` around the subshell would switch off errexit inside it.
    set +e
    (
        set -e
        trap 'exit 130' INT # micromamba, for one, reports success when it has been interrupted
        "$@"
    ) >>"${log:?}" 2>&1
    local status=$?
    set -e
    if [ "$status" -ne 0 ]; then
        tail -n 30 "$log" >&2
        die "that step failed; the whole log is $log. Run the same command again to resume."
    fi
}

# stage FUNCTION MESSAGE: run it unless it has been finished before in $prefix.
stage() {
    local stamp=${prefix:?}/.done-$1
    [ ! -e "$stamp" ] || return 0
    logged "$2" "$1"
    touch "$stamp"
}

# side_by_side FUNCTION MESSAGE FUNCTION MESSAGE: two stages at once. Neither outlives the call.
side_by_side() {
    # In a pipeline both are in the foreground, where an interrupt reaches them.
    stage "$1" "$2" | stage "$3" "$4"
}

conda_command() { type -P micromamba || type -P mamba || type -P conda; }

# enter_conda PREFIX: what compiling needs, both of Firedrake and of its kernels.
enter_conda() {
    export PATH=$1/bin:$PATH PYTHONNOUSERSITE=1
    # PyOP2 tells a compiler by its name. Under conda's long one it would leave out -shared.
    if [ "$(uname)" = Linux ]; then export OMPI_CC=gcc OMPI_CXX=g++; fi
}
