name: Publish

on:
  push:
    tags: ["v*"]

permissions:
  contents: read

jobs:
  test:
    uses: ./.github/workflows/ci.yml

  publish:
    needs: test
    runs-on: ubuntu-latest
    permissions:
      contents: read
      # Both registries accept this workflow's OIDC token in place of a secret, and record provenance.
      id-token: write
    strategy:
      # Each registry has its own job, so that one which fails can be run again alone.
      fail-fast: false
      matrix:
        command:
          - npx --yes deno@2.9.6 publish
          - npm publish --provenance --access public
    steps:
      - uses: actions/checkout@v4
        with:
          persist-credentials: false
      - uses: actions/setup-node@v4
        with:
          # Its npm is new enough for trusted publishing.
          node-version: 24
      - name: Check that the tag names the version in deno.json
        run: test "$GITHUB_REF_NAME" = "v$(node -p 'require("./deno.json").version')"
      # npm refuses provenance unless package.json names the repository that it was built in.
      - if: startsWith(matrix.command, 'npm ')
        run: npm pkg set "repository.type=git" "repository.url=git+$GITHUB_SERVER_URL/$GITHUB_REPOSITORY.git"
      - run: ${{ matrix.command }}
