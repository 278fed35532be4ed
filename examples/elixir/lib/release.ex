defmodule Greeter.Release do
  @moduledoc "Cutover calls `migrate/0` once for each deploy, before the new version starts."

  @spec migrate() :: :ok
  def migrate, do: IO.puts("Greeter has no database to migrate")
end
