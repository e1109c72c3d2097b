package golden

import (
	"database/sql"
	"os"
	"testing"

	"github.com/aws/aws-sdk-go-v2/config"
	"github.com/aws/aws-sdk-go-v2/service/dynamodb"
	"github.com/aws/aws-sdk-go-v2/service/dynamodb/types"
	"github.com/jackc/pgx/v5"

	"github.com/coatcheck/coatcheck/internal/storeurl/storeopen"
	"github.com/coatcheck/coatcheck/internal/testing/testserver"
	"github.com/coatcheck/coatcheck/store"
	"github.com/coatcheck/coatcheck/store/dynamostore"
)

// Each server is given one record in its own terms, without our code.

func wantTheRecord(t *testing.T, url string) {
	t.Helper()
	s := must(storeopen.Open(t.Context(), url))
	defer s.Close()
	want := store.Key{Group: "group", Name: "name"}
	found := []store.Record{must(s.Get(t.Context(), want))}
	for r, err := range s.List(t.Context(), "group", "") {
		found = append(found, must(r, err))
	}
	for _, r := range found {
		if r.Key != want || string(r.Data) != "data" || r.Version != 7 || r.Expires.UnixMilli() != 1<<42 || len(found) != 2 {
			t.Errorf("got %+v", found)
		}
	}
}

func TestTheFirstRedisLayoutOpens(t *testing.T) {
	server := testserver.Redis(t)
	for _, command := range sample[[][]any]("redis") {
		must(testserver.RedisClient(t, server.Addr).Do(t.Context(), command...).Result())
	}
	wantTheRecord(t, server.URL)
}

func TestTheFirstPostgresLayoutOpens(t *testing.T) {
	server := testserver.Postgres(t)
	conn := must(pgx.Connect(t.Context(), server.URL))
	defer conn.Close(t.Context())
	must(conn.Exec(t.Context(), string(must(os.ReadFile("testdata/v1/postgres.sql")))))
	wantTheRecord(t, server.URL)
}

func TestTheFirstMySQLLayoutOpens(t *testing.T) {
	server := testserver.MariaDB(t)
	db := must(sql.Open("mysql", "app:"+testserver.MariaDBPassword+"@tcp("+server.Addr+")/coatcheck?multiStatements=true"))
	defer db.Close()
	must(db.ExecContext(t.Context(), string(must(os.ReadFile("testdata/v1/mysql.sql")))))
	wantTheRecord(t, server.URL)
}

func TestTheFirstDynamoDBLayoutOpens(t *testing.T) {
	server := testserver.Dynalite(t)
	server.Setenv(t)
	if err := dynamostore.Init(t.Context(), server.URL); err != nil {
		t.Fatal(err)
	}
	type attribute struct {
		S, N string
		B    []byte
	}
	item := map[string]types.AttributeValue{}
	for name, a := range sample[map[string]attribute]("dynamodb") {
		switch {
		case a.S != "":
			item[name] = &types.AttributeValueMemberS{Value: a.S}
		case a.N != "":
			item[name] = &types.AttributeValueMemberN{Value: a.N}
		default:
			item[name] = &types.AttributeValueMemberB{Value: a.B}
		}
	}
	client := dynamodb.NewFromConfig(must(config.LoadDefaultConfig(t.Context())), func(o *dynamodb.Options) { o.BaseEndpoint = new("http://" + server.Addr) })
	must(client.PutItem(t.Context(), &dynamodb.PutItemInput{TableName: new("coatcheck"), Item: item}))
	wantTheRecord(t, server.URL)
}
