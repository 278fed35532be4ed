defmodule Greeter do
  @moduledoc "A web server with no dependencies. It answers with the name of its node."

  use Application

  @greeting "Hello"

  @impl true
  def start(_type, _arguments) do
    port = String.to_integer(System.fetch_env!("PORT"))
    listener = Supervisor.child_spec({Task, fn -> listen(port) end}, restart: :permanent)
    Supervisor.start_link([listener], strategy: :one_for_one)
  end

  @spec listen(:inet.port_number()) :: no_return()
  defp listen(port) do
    options = [ip: :loopback, packet: :http_bin, active: false, reuseaddr: true, backlog: 1024]
    {:ok, socket} = :gen_tcp.listen(port, options)
    accept(socket)
  end

  @spec accept(:gen_tcp.socket()) :: no_return()
  defp accept(socket) do
    {:ok, client} = :gen_tcp.accept(socket)
    :gen_tcp.controlling_process(client, spawn(fn -> serve(client) end))
    accept(socket)
  end

  @spec serve(:gen_tcp.socket()) :: :ok
  defp serve(client) do
    case :gen_tcp.recv(client, 0) do
      {:ok, :http_eoh} ->
        body = "#{@greeting} from #{node()}"
        head = "HTTP/1.1 200 OK\r\ncontent-length: #{byte_size(body)}\r\n\r\n"
        :gen_tcp.send(client, head <> body)
        serve(client)

      {:ok, _line} ->
        serve(client)

      {:error, _closed} ->
        :gen_tcp.close(client)
    end
  end
end
