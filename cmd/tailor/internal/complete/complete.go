// Package complete offers shell completion for a kong command line. Each
// shell's script only passes the words on, so it stays right as flags change.
package complete

import (
	"embed"
	"slices"
	"strings"

	"github.com/alecthomas/kong"
)

//go:embed tailor.*
var scripts embed.FS

// Script returns the script for bash, zsh or fish.
func Script(shell string) ([]byte, error) { return scripts.ReadFile("tailor." + shell) }

// Candidates returns what the last of the words could become. The words, at
// least one, follow the program's name. Values has the choices that kong does
// not know, by "--flag" or by command. With no candidates, the shell offers file names.
func Candidates(node *kong.Node, words []string, values map[string][]string) []string {
	var awaited *kong.Flag // the flag whose value comes next
	arguments, last := 0, words[len(words)-1]
	for _, word := range words[:len(words)-1] {
		child := slices.IndexFunc(node.Children, func(n *kong.Node) bool { return n.Name == word })
		switch {
		case word == "=": // bash makes three words of --flag=value
		case awaited != nil:
			awaited = nil
		case len(word) > 1 && word[0] == '-':
			awaited = valueFlag(node, word)
		case child >= 0:
			node = node.Children[child]
		default:
			arguments++
		}
	}
	switch name, value, joined := strings.Cut(last, "="); {
	case awaited != nil:
		return matching(choices(awaited.Value, values["--"+awaited.Name]), "", strings.TrimPrefix(last, "="))
	case joined && valueFlag(node, name) != nil:
		f := valueFlag(node, name)
		return matching(choices(f.Value, values["--"+f.Name]), name+"=", value)
	case strings.HasPrefix(last, "-"):
		return matching(flagNames(node), "", last)
	case arguments < len(node.Positional):
		return matching(choices(node.Positional[arguments], values[node.Name]), "", last)
	default:
		return matching(commandNames(node), "", last)
	}
}

func flags(node *kong.Node) []*kong.Flag { return slices.Concat(node.AllFlags(true)...) }

// valueFlag returns the flag that word names, if that takes a value.
func valueFlag(node *kong.Node, word string) *kong.Flag {
	for _, f := range flags(node) {
		if (word == "--"+f.Name || word == "-"+string(f.Short)) && !f.IsBool() && !f.IsCounter() {
			return f
		}
	}
	return nil
}

func flagNames(node *kong.Node) (names []string) {
	for _, f := range flags(node) {
		names = append(names, "--"+f.Name)
		if f.Tag.Negatable != "" {
			names = append(names, "--no-"+f.Name)
		}
	}
	return names
}

func commandNames(node *kong.Node) (names []string) {
	for _, child := range node.Children {
		if !child.Hidden {
			names = append(names, child.Name)
		}
	}
	return names
}

// choices returns an enumeration's values, those that a placeholder such as
// "hitless|final" spells out, or else the known ones.
func choices(v *kong.Value, known []string) []string {
	if v.Enum != "" {
		return v.EnumSlice()
	}
	if p := v.Tag.PlaceHolder; strings.Contains(p, "|") && p == strings.ToLower(p) {
		return strings.Split(p, "|")
	}
	return known
}

func matching(names []string, lead, prefix string) (found []string) {
	for _, name := range names {
		if name != "" && strings.HasPrefix(name, prefix) {
			found = append(found, lead+name)
		}
	}
	return found
}
