# Completion for tailor. Load it with: tailor completion fish | source
function __tailor_candidates
    set -l words (commandline -opc)
    set -l current (commandline -ct)
    set -l found (tailor completion fish --word=$words[2..] "--word=$current" 2>/dev/null)
    set -q found[1]; and printf '%s\n' $found
end
complete -c tailor -n '__tailor_candidates >/dev/null' -f -a '(__tailor_candidates)'
