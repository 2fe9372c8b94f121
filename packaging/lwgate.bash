# shellcheck shell=bash
# Completion of lwgate for bash. Commands, options and verbs come from the program's own --help,
# and names from the running gateway.

# Prints the first word of each indented line under a heading of the help.
_lwgate_listed() {
    sed -n "/^$1:/,/^\$/s/^  \([a-z][a-z-]*\) .*/\1/p"
}

# Takes the program, the URL, and any of instruments, cycles, drivers and channels.
_lwgate_names() {
    local kind
    for kind in "${@:3}"; do
        if [[ $kind == channels ]]; then
            "$1" get ${2:+--url "$2"} 2>/dev/null | cut -d' ' -f1
        else
            "$1" ctl ${2:+--url "$2"} list "$kind" 2>/dev/null
        fi
    done
}

# Takes the words before the one that is being typed, and that one. Fails if a file is wanted.
_lwgate_candidates() {
    local program=${1/#\~/$HOME} command=$2 url='' words=() current=${!#} previous=${*: -2:1}
    if [[ $# == 2 || ($# == 3 && $command == help) ]]; then
        "$program" --help | _lwgate_listed Commands
        printf '%s\n' --help --version
        return
    fi
    if [[ $current == -* ]]; then
        "$program" "$command" --help 2>/dev/null | grep -o -e '--[a-z][a-z-]*' | sort -u
        echo --help
        return
    fi
    case $#:$command in
    3:export) "$program" export --help | _lwgate_listed Formats && return ;;
    3:import) echo acquisifier && return ;;
    3:can) printf '%s\n' scan get read write job dump && return ;;
    esac
    case $previous in
    --severity) printf '%s\n' fault alarm warning idle good && return ;;
    --url | --token | --note | --from | --to | --limit | --interval | --seconds) return 0 ;;
    --token-file) return 1 ;;
    esac
    shift 2
    for ((; $# > 1; )); do
        case $1 in
        --url) url=$2 && shift ;;
        --url=*) url=${1#--url=} ;;
        --token | --token-file | --note) shift ;;
        -*) ;;
        *) words+=("$1") ;;
        esac
        shift
    done
    case $command:${words[0]-}:${#words[@]} in
    get:* | watch:* | history:*) _lwgate_names "$program" "$url" channels instruments ;;
    journal:*)
        _lwgate_names "$program" "$url" channels instruments cycles drivers
        echo gateway
        ;;
    ctl::0) "$program" ctl --help | _lwgate_listed Verbs ;;
    ctl:measure:*) _lwgate_names "$program" "$url" instruments cycles ;;
    ctl:disable:* | ctl:enable:* | ctl:outputs:1 | ctl:analog:1)
        _lwgate_names "$program" "$url" instruments
        ;;
    ctl:power:1) _lwgate_names "$program" "$url" drivers ;;
    ctl:power:[23]) [[ ${#words[@]}:${words[-1]} =~ ^3:(on|off)$ ]] || printf '%s\n' on off ;;
    ctl:list:1) printf '%s\n' instruments cycles drivers ;;
    ctl:* | status:*) ;;
    *) return 1 ;;
    esac
    return 0
}

_lwgate() {
    # COMP_WORDS is split at colons, which URLs and names have. xargs follows quotes, and expands
    # nothing. It fails inside a quote, where only a file's name is offered.
    local line=${COMP_LINE:0:COMP_POINT} split words candidates candidate
    COMPREPLY=()
    if ! split=$(xargs printf '%s\n' <<<"$line" 2>/dev/null); then
        compopt -o default 2>/dev/null
        return 0
    fi
    mapfile -t words <<<"$split"
    [[ $line != *' ' ]] || words+=('')
    local current=${words[-1]}
    local kept=${current%"${current##*:}"}
    if ! candidates=$(_lwgate_candidates "${words[@]}"); then
        compopt -o default 2>/dev/null
        return 0
    fi
    # compgen would expand what the gateway sent, so the names are only compared.
    while read -r candidate; do
        if [[ $candidate == "$current"* && $candidate =~ ^[[:alnum:]_.:+-]+$ ]]; then
            COMPREPLY+=("${candidate#"$kept"}")
        fi
    done <<<"$candidates"
}

complete -F _lwgate lwgate
