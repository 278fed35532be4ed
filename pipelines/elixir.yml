# Builds a Mix release, and runs it as a systemd unit. No Dockerfile is needed.
extends: systemd
service:
  platform: elixir
  artifact: /release
  command: bin/$(cat .name) start
  # Phoenix's bin/server and bin/migrate scripts are not used, because they do not know about slots.
  migrate: |
    bin/$(cat .name) eval '
      name = System.fetch_env!("RELEASE_NAME")
      file = Path.join(["releases", System.fetch_env!("RELEASE_VSN"), name <> ".rel"])
      {:ok, [{:release, _, _, listed}]} = :file.consult(file)
      apps = Enum.map(listed, &elem(&1, 0))
      Enum.each(apps, &Application.load/1)
      repos = &Application.get_env(&1, :ecto_repos, [])

      helpers =
        for app <- apps, module <- Application.spec(app, :modules),
            String.ends_with?(inspect(module), ".Release"),
            "#{app}" == name or repos.(app) != [] or inspect(module) == Macro.camelize("#{app}") <> ".Release",
            Code.ensure_loaded?(module) and function_exported?(module, :migrate, 0),
            do: module

      case {helpers, Enum.uniq(Enum.flat_map(apps, repos))} do
        {[], []} ->
          IO.puts("nothing to migrate")

        {[], repos} ->
          if :ssl in apps, do: Application.ensure_all_started(:ssl)
          migrator = Module.concat(Ecto, Migrator)
          for repo <- repos, do: {:ok, _, _} = migrator.with_repo(repo, &migrator.run(&1, :up, all: true))

        {helpers, _} ->
          Enum.each(helpers, & &1.migrate())
      end'
stages:
  build:
    # The release includes this image's Erlang, so the image's C library should match the server's.
    image: elixir:1.18
    dockerfile_inline: |
      ARG BUILDER_IMAGE
      FROM ${BUILDER_IMAGE}
      ENV MIX_ENV=prod LANG=C.UTF-8 HOME=/root
      WORKDIR /src
      COPY . .
      RUN --mount=type=cache,target=/root/.mix --mount=type=cache,target=/root/.hex \
          --mount=type=cache,target=/src/deps,sharing=locked \
          --mount=type=cache,target=/src/_build,sharing=locked \
          set -e; \
          if grep -qs ':hex,' mix.lock; then mix local.hex --force --if-missing; mix local.rebar --force --if-missing; fi; \
          mix deps.get --only prod; \
          mix compile; \
          if grep -q '"assets.deploy"' mix.exs; then \
            if grep -q '"assets.setup"' mix.exs; then mix assets.setup; fi; \
            mix assets.deploy; \
          fi; \
          mix release --overwrite --quiet --path /release; \
          cd /release; basename releases/*/*.rel .rel >.name
