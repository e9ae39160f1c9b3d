# shellcheck shell=bash
# Messages and logging for the set-up scripts. Messages go to stderr: stdout is the command's.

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
        "$@"
    ) >>"${log:?}" 2>&1
    local status=$?
    set -e
    if [ "$status" -ne 0 ]; then
        tail -n 30 "$log" >&2
        die "that step failed; the whole log is $log. Run the same command again to resume."
    fi
}
