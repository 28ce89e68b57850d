package ofswitch

import (
	"cmp"

	"tailor/backends"
	"tailor/flow"
)

// Vet returns the reason why Apply is sure to reject a step, without sending it, or nil.
func (s *Switch) Vet(step backends.Step) *flow.Error {
	if v := versionFor(step); v != 0 && v != s.Version() {
		return nil // it may go by another connection
	}
	_, err := s.encoder.AppendFlowMod(nil, 0, s.translate(step))
	if err := cmp.Or(err, s.checkMatch(step)); err != nil {
		return unsupported(0, err).Err
	}
	return nil
}
