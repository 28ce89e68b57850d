#compdef tailor
# Completion for tailor. Load it after compinit with: source <(tailor completion zsh)
_tailor() {
  local -a typed found
  typed=("${(@)words[2,CURRENT]}")
  found=(${(f)"$(tailor completion zsh "--word=${^typed[@]}" 2>/dev/null)"})
  if (( $#found )); then
    compadd -a found
  else
    compset -P '--*='
    _files
  fi
}
if [[ $funcstack[1] == _tailor ]]; then _tailor "$@"; else compdef _tailor tailor; fi
