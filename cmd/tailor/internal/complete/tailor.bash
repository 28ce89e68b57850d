# Completion for tailor. Load it with: source <(tailor completion bash)
_tailor() {
  local word typed=("${COMP_WORDS[@]:1:COMP_CWORD}")
  COMPREPLY=()
  while IFS= read -r word; do
    COMPREPLY+=("$word")
  done < <(tailor completion bash "${typed[@]/#/--word=}" 2>/dev/null)
}
complete -o default -F _tailor tailor
