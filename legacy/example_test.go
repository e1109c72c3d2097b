package legacy_test

import (
	"context"
	"fmt"

	"github.com/coatcheck/coatcheck/legacy"
)

func ExampleMapping() {
	type Prefs struct{ Theme string }

	var mapping legacy.Mapping[Prefs] = func(_ context.Context, old legacy.Session) (legacy.Mapped[Prefs], error) {
		var record struct {
			Passport struct{ User string }
			Theme    string
		}
		err := old.Decode(&record)
		return legacy.Mapped[Prefs]{User: record.Passport.User, Data: Prefs{record.Theme}}, err
	}

	mapped, _ := mapping(context.Background(), legacy.Session{Data: []byte(`{"passport":{"user":"ada"},"theme":"dark"}`)})
	fmt.Println(mapped.User, mapped.Data.Theme)
	// Output: ada dark
}
