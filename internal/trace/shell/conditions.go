package shell

import (
	"cmp"
	"strconv"

	"mvdan.cc/sh/v3/syntax"
)

// test decides a "[" that compares known words. Any other asks the world.
func test(arguments []Text) outcome {
	if whyAnyUnknown(arguments) != "" {
		return undecided
	}
	words := valuesOf(arguments)
	if len(words) > 0 && words[len(words)-1] == "]" {
		words = words[:len(words)-1]
	}
	switch {
	case len(words) == 2 && words[0] == "-z":
		return outcomeOf(words[1] == "")
	case len(words) == 2 && words[0] == "-n":
		return outcomeOf(words[1] != "")
	case len(words) == 3:
		return compare(words[0], words[1], words[2])
	}
	return undecided
}

func compare(left, operator, right string) outcome {
	switch operator {
	case "=", "==":
		return outcomeOf(left == right)
	case "!=":
		return outcomeOf(left != right)
	}
	x, errLeft := strconv.Atoi(left)
	y, errRight := strconv.Atoi(right)
	holds, known := map[string]bool{"-eq": x == y, "-ne": x != y, "-lt": x < y, "-le": x <= y, "-gt": x > y, "-ge": x >= y}[operator]
	if !known || cmp.Or(errLeft, errRight) != nil {
		return undecided
	}
	return outcomeOf(holds)
}

// doubleBrackets decides a "[[" that is one comparison, and has no pattern.
func (f *Follower) doubleBrackets(x syntax.TestExpr, s scope) outcome {
	comparison, ok := x.(*syntax.BinaryTest)
	if !ok {
		return undecided
	}
	left, leftIsWord := comparison.X.(*syntax.Word)
	right, rightIsWord := comparison.Y.(*syntax.Word)
	if !leftIsWord || !rightIsWord {
		return undecided
	}
	words := []Text{f.word(left, s), {Value: comparison.Op.String()}, f.word(right, s)}
	if hasGlob(words) {
		return undecided
	}
	return test(words)
}
