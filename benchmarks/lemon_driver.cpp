// Times LEMON's HowardMmc on a graph file: vertex count, edge count, then three int64 columns
// (sources in ascending order, targets, weights). Prints the cycle's cost, length and seconds.
#include <lemon/howard_mmc.h>
#include <lemon/static_graph.h>

#include <chrono>
#include <cstdio>
#include <vector>

using Graph = lemon::StaticDigraph;
using Weights = Graph::ArcMap<long long>;

static std::vector<long long> read_column(std::FILE *file, long long size) {
  std::vector<long long> column(size);
  if (std::fread(column.data(), sizeof(long long), size, file) != column.size()) std::exit(1);
  return column;
}

static void read_edges(std::FILE *file, Graph &graph) {
  const auto sizes = read_column(file, 2);
  const auto sources = read_column(file, sizes[1]), targets = read_column(file, sizes[1]);
  std::vector<std::pair<int, int>> edges(sizes[1]);
  for (size_t edge = 0; edge < edges.size(); ++edge) edges[edge] = {sources[edge], targets[edge]};
  graph.build(sizes[0], edges.begin(), edges.end());
}

int main(int count, char **arguments) {
  std::FILE *file = count == 2 ? std::fopen(arguments[1], "rb") : nullptr;
  if (!file) return 2;
  Graph graph;
  read_edges(file, graph);
  Weights weights(graph);
  int edge = 0;
  for (long long weight : read_column(file, graph.arcNum())) weights[graph.arc(edge++)] = weight;

  const auto started = std::chrono::steady_clock::now();
  lemon::HowardMmc<Graph, Weights> search(graph, weights);
  if (search.findCycleMean() != search.OPTIMAL) return 3;
  const std::chrono::duration<double> seconds = std::chrono::steady_clock::now() - started;
  std::printf("%lld %d %f\n", search.cycleCost(), search.cycleSize(), seconds.count());
}
