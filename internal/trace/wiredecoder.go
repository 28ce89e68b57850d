package trace

import (
	"errors"

	"tailor/flow"
	"tailor/internal/ofp"
)

// wireDecoder refuses binary flow-mods, which package ofp cannot decode yet.
type wireDecoder struct{}

func (*wireDecoder) Observe(ofp.Message) {}

func (*wireDecoder) FlowMod(ofp.Message) (flow.Mod, error) {
	return flow.Mod{}, errors.New("binary flow-mods cannot be decoded")
}
